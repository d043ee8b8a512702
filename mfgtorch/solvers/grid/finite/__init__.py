"""The grid's route for games whose states and actions are all finite, where nothing is rounded.

Tables are NumPy's, with the actions on the first axis and the states on the last.
"""
