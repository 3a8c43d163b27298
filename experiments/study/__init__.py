"""Does a DF loss train a model to the target's own decisions, and better than a decision-blind one does?"""
