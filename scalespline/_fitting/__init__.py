"""The course of a fit, from its options and a scanned survey to a `Fitted`."""
