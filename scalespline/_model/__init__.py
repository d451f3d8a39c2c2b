"""The fitted model: what it holds, and the object that users see."""
