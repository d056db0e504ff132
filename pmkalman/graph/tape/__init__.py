"""The assembly of a system's matrices, as a list of scalar instructions that one kernel runs.

PyTensor's compile time goes with the number of nodes in a graph. So the graph between a system's
arguments and its matrices is traced into a tape, and the whole likelihood becomes one node.
"""
