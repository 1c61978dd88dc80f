import matplotlib
from hypothesis import settings

collect_ignore = ["stored"]
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")
