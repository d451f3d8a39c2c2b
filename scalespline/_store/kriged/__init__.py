"""What the detail=True models of earlier releases need to predict. docs/formats.md describes it."""
