"""The fast line, and what is tracked on it."""
