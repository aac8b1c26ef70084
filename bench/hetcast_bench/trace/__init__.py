"""Converting a request log, such as a web server's, into HetCast scenarios.

`reader` takes every log through one pipeline: unpack it, turn it into a `Table` of text, give its
columns their *roles* (time, content, user, cell and count), and parse the times and ids. Then
`selection` chooses the contents and the slot length, and `convert` builds the scenarios.
"""
