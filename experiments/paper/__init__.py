"""The tables and the numerical figures of Liu and Liu, arXiv:2602.02800."""
