"""Before a run: facts about the system, and the steps that follow from them."""
