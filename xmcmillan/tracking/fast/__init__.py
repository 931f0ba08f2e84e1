"""The fast line: polynomial maps, fitted to real particles, in place of the magnets."""
