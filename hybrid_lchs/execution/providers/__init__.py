"""One adapter for each kind of device. `provider.py` holds the interface that they share.

A `Provider` runs circuits and waits for their results. A `Service` is a provider with a queue: we
send it *jobs*, each a list of circuits that are called its *rows*, and fetch the results later. An
`Order` is our own record of a job, and its *tag* lets us find the job again.
"""
