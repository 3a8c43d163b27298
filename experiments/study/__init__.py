"""Does training with a DF loss give better decisions than training with a decision-blind one?"""
