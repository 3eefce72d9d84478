"""The analyzer's gRPC interface.

access        checks each call's token, and applies rate limits
analyst       the calls that analysts make, such as Ask
owner         the calls that only the owner may make, such as AddDataset
descriptions  checks the schema and the settings of a dataset that the owner adds
paging        splits long lists into pages
reply_sizes   leaves out the rows of an answer that has bins, if a client has no room for both
"""
