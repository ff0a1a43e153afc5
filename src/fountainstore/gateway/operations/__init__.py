"""The operations of S3. Each takes a `RequestContext` and returns a `Response`."""
