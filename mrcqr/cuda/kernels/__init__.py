"""The steps that no vendor library offers: a .cu file for each job, beside the Python that launches it."""
