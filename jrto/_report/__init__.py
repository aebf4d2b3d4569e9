"""The operators' page: one HTML file that shows the advice, and the campaign behind it."""
