"""Speed and memory, beside peer libraries in the same run."""
