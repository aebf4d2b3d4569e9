"""Linear algebra on small dense matrices, written out so that it needs no LAPACK."""
