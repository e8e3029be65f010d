"""`infer`, which only composes the other packages: rounds, a fit, its checks, and chains."""
