"""Data as people hold it, read into arrays with labels."""
