"""What a scan and an image hold."""
