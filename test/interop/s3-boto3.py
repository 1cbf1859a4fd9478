"""What boto3 does differently from the other clients. It prints what it saw, as JSON."""

import io
import json
import os
import ssl
import sys
import urllib.error
import urllib.request

import boto3
from botocore.config import Config

bucket = sys.argv[1]
s3 = boto3.client("s3", config=Config(signature_version="s3v4", retries={"total_max_attempts": 1}))
s3.create_bucket(Bucket=bucket)


def fetch(client):
    url = client.generate_presigned_url("get_object", Params={"Bucket": bucket, "Key": "a b+ü"})
    try:
        trust = ssl.create_default_context(cafile=os.environ["AWS_CA_BUNDLE"])
        return urllib.request.urlopen(url, context=trust).read().decode()
    except urllib.error.HTTPError as error:
        return error.read().decode()


# A body like a file comes with "Expect: 100-continue", and over TLS with its checksum in a trailer.
for key, body in (("a b+ü", b"text"), ("empty", b""), ("control\x01", b"x")):
    s3.put_object(Bucket=bucket, Key=key, Body=io.BytesIO(body), Metadata={"with_underscore.dot": "1"})

large, copy = os.urandom(17 * 2**20 + 1), io.BytesIO()
s3.upload_fileobj(io.BytesIO(large), bucket, "large", ExtraArgs={"ChecksumAlgorithm": "SHA256"})
s3.copy({"Bucket": bucket, "Key": "large"}, bucket, "copy")
s3.download_fileobj(bucket, "copy", copy)
whole = s3.get_object(Bucket=bucket, Key="large", ChecksumMode="ENABLED")
pages = s3.get_paginator("list_objects_v2").paginate(Bucket=bucket, PaginationConfig={"PageSize": 2})

json.dump(
    {
        "keys": [item["Key"] for page in pages for item in page["Contents"]],
        "metadata": s3.head_object(Bucket=bucket, Key="empty")["Metadata"],
        "isWhole": whole["Body"].read() == large and copy.getvalue() == large,
        "checksum": whole["ChecksumSHA256"],
        "presigned": fetch(s3),
        "presignedByDefault": fetch(boto3.client("s3")),
    },
    sys.stdout,
)
