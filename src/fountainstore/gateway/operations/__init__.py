"""The operations of S3. Each takes a `Call` and returns a `Response`."""
