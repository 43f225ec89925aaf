//! What a failure of TLS means to somebody at a bench, and what to do about it.

const NEW_SERVER: &str = "; make the server a good one with `openssl req -x509 -key server.key \
    -days 365 -subj /CN=HOST -addext subjectAltName=DNS:HOST -addext basicConstraints=CA:FALSE \
    -out server.pem`, adding `-CA ca.pem -CAkey ca.key` if an authority is to sign it, or use \
    `crtbench-server pki init`";
const NEW_CLIENT: &str = "; make a good one with `openssl req -x509 -key client.key -CA ca.pem \
    -CAkey ca.key -days 365 -subj /CN=NAME -addext basicConstraints=CA:FALSE -out client.pem`, or \
    use `crtbench-server pki add`";
const OTHER_CA: &str = "; give the certificate of the authority that issued it";

/// Parts of what rustls says, the meaning, and the remedy. The first that fits is used.
const CAUSES: [(&[&str], &str, &str); 13] = [
    (
        &["received fatal alert"],
        "the server does not accept the client certificate: its authority did not issue it, or it is out of date or an authority's own",
        NEW_CLIENT,
    ),
    (&["UnknownIssuer"], "the server's certificate was not issued by the given CA", OTHER_CA),
    (&["BadSignature"], "the server's certificate was not issued by the given CA", OTHER_CA),
    (
        &["not valid for any names"],
        "the server's certificate names no host in a subjectAltName",
        NEW_SERVER,
    ),
    (
        &["not valid for name"],
        "the server's certificate is for other hosts",
        "; use one of those, or run `crtbench-server pki certify`",
    ),
    (
        &["certificate expired"],
        "the server's certificate has expired, or this computer's clock is wrong",
        NEW_SERVER,
    ),
    (
        &["not valid yet"],
        "the server's certificate is not valid yet, or this computer's clock is wrong",
        "",
    ),
    (
        &["CaUsedAsEndEntity"],
        "the server shows its CA's certificate instead of its own",
        NEW_SERVER,
    ),
    // The client's own is read before any connection is made.
    (
        &["is unusable", "UnsupportedCertVersion"],
        "the client certificate is not of X.509 version 3",
        NEW_CLIENT,
    ),
    (&["UnsupportedCertVersion"], "the server's certificate is not of X.509 version 3", NEW_SERVER),
    (&["KeyMismatch"], "the client key does not belong to the client certificate", ""),
    (&["corrupt message"], "the server does not use TLS", ""),
    (&["invalid peer certificate"], "the server's certificate cannot be used", NEW_SERVER),
];

pub(crate) fn explain(cause: String) -> String {
    match CAUSES.iter().find(|(signs, ..)| signs.iter().all(|sign| cause.contains(sign))) {
        Some((_, meaning, remedy)) => format!("{meaning} ({cause}){remedy}"),
        None => cause,
    }
}
