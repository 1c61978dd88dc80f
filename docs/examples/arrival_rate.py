"""How much of the uncertainty in a simulated queue's mean time is due to its unknown arrival rate?

The rest is the simulation's own noise. A longer simulation shrinks that part, but only better data
on the arrivals can shrink the explained one.
"""

import pickfreeze as pf
from pickfreeze import problems

for n_customers in (100, 1000):
    queue = problems.queue(n_customers)  # Y is the arrival rate, X the customers' mean time
    result = pf.NestedVariance(budget=10_000, random_state=0).fit(queue.model).result_
    print(f"Simulating {n_customers:,} customers. The exact answer is {queue.variance:.3f}.")
    print(result, end="\n\n")
