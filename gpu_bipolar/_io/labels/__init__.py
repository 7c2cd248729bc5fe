"""The one reader of labels that users give: warm starts, pins, ground truth and scores."""
