"""States from recorded data: the filter, the smoother and the likelihood.

Read `estimate`. It checks a `record`, chooses few `coordinates`, builds the `sampled_system` in them, and returns
`estimates`.
"""
