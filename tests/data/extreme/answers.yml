# The cost of a known decision. With `at_most` the run must be optimal at no more; no lower bound may exceed a `witness`.
far-row: {witness: 0.5322589}
far-row-bounded: {witness: 0.5345852}
nine-nines: {at_most: 0.3590293}
start-and-end: {at_most: 0.008162}
milliseconds: {at_most: 0.0860373}
