"""A mixture as JSON, in a file or a pickle, and as ONNX."""
