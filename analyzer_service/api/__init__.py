"""The gRPC servicers, with tokens, rate limits and paging."""
