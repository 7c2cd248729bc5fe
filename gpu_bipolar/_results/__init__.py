"""`Partition`, with its views, pictures and files."""
