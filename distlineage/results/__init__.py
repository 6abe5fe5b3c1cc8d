"""What a fit leaves: the result, its checkpoint, its report and its record in MLflow."""
