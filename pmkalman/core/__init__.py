"""What a `System` is made of. Everything here takes numbers and PyTensor expressions alike."""
