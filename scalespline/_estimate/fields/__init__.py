"""The further fits by which a field is simplified, adapted or described."""
