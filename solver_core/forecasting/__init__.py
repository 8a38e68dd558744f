"""From past days to what a case needs: forecast loads, their error, and the use to expect.

Arrays in, arrays out. The service and the backtest both come through here, so they can't disagree.
"""
