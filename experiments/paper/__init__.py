"""The figures and the variances of Del Moral and Garnier (2005), reproduced."""
