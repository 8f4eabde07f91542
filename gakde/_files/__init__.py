"""Model files, whose text pickles hold too, and the exports to C and ONNX."""
