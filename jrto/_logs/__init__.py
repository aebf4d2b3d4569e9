"""Reads historian exports, as people really save them."""
