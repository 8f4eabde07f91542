"""Speed and accuracy beside the peers. Run a part as `python -m bench.<name>`."""
