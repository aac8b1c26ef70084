"""Converting a request log, such as a web server's, into HetCast scenarios.

`reader` parses the log, `selection` chooses the contents and the slot length, and `convert` builds
the scenarios. A column's *role* is what it holds: the time, content, user, cell or count.
"""
