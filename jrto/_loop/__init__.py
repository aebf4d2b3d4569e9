"""The RTO loop: what it asks of a method, how it judges each step, and the result it keeps."""
