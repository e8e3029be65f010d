"""The parts of compare.py: problems, methods, scores, the results file and its plots."""
