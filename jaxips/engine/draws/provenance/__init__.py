"""Which draws are independent, as far as the program shows where each of its keys comes from.

Every key gets a name, which is a hash of the splits and folds that lead to it from the key that
jaxips hands over. Two keys with different names are different keys, unless they descend from one
key by indices that cannot be compared. `walk` and `loops` name the keys, and `ledger` finds those
that clash.
"""
