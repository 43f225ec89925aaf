//! Carries a connection to the database, through TLS if that is used.
//!
//! sqlx cannot be kept from trusting the system's roots, and takes no stream from its caller. So
//! the connection is made here, and sqlx reaches it through a local socket that serves it once.

use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;

use sqlx::postgres::PgConnectOptions;
use sqlx::{ConnectOptions, PgConnection};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpStream, UnixListener, UnixStream};
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::ServerName;

use super::tls::Tls;
use super::{LineError, Settings};

/// PostgreSQL's SSLRequest: a length of 8, and the code 1234.5679.
const ASK_FOR_TLS: [u8; 8] = [0, 0, 0, 8, 0x04, 0xd2, 0x16, 0x2f];

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// Logs in. Gives this end's address too, unless the database is on a Unix socket.
pub(super) async fn open(
    settings: &Settings,
) -> Result<(PgConnection, Option<SocketAddr>), LineError> {
    let (options, tls) = (settings.options().map_err(LineError::Away)?, &settings.tls);
    if options.get_socket().is_some() || options.get_host().starts_with('/') {
        if tls.is_required() {
            let cause = "a Unix socket has no TLS; name a host, or leave out `ca` and `sslmode`";
            return Err(LineError::Away(cause.into()));
        }
        return Ok((options.connect().await?, None));
    }
    let host = options.get_host().trim_matches(['[', ']']);
    let failed = |error: io::Error| LineError::Away(tls.explain(&error, host));
    let remote = match settings.host_address {
        Some(address) => TcpStream::connect((address, options.get_port())).await,
        None => TcpStream::connect((host, options.get_port())).await,
    };
    let remote = remote.map_err(failed)?;
    remote.set_nodelay(true).map_err(failed)?;
    let own_address = remote.local_addr().ok();
    let remote = secure(remote, tls, host).await.map_err(failed)?;

    let (listener, local) = listen(&options).map_err(failed)?;
    let mut login = pin!(local.connect());
    let carrier = tokio::select! {
        early = &mut login => return Ok((early?, own_address)),
        local = accept(listener) => tokio::spawn(carry(local.map_err(failed)?, remote)),
    };
    match login.await {
        // sqlx sees only that the socket closed. In TLS 1.3, that is how a refused certificate shows.
        Err(sqlx::Error::Io(seen)) => {
            Err(failed(carrier.await.ok().and_then(Result::err).unwrap_or(seen)))
        }
        result => Ok((result?, own_address)),
    }
}

async fn secure(mut remote: TcpStream, tls: &Tls, host: &str) -> io::Result<Box<dyn Stream>> {
    if !tls.is_tried() {
        return Ok(Box::new(remote));
    }
    remote.write_all(&ASK_FOR_TLS).await?;
    // One byte and no more: anything after it must go through TLS.
    match remote.read_u8().await? {
        b'S' => {}
        b'N' if !tls.is_required() => return Ok(Box::new(remote)),
        b'N' => return Err(io::Error::other("it does not offer TLS; set `ssl = on` there")),
        _ => return Err(io::Error::other("it does not answer as PostgreSQL does; check the port")),
    }
    let tls = tls.clone();
    let config =
        tokio::task::spawn_blocking(move || tls.load()).await?.map_err(io::Error::other)?;
    let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
    Ok(Box::new(TlsConnector::from(Arc::new(config)).connect(name, remote).await?))
}

/// A socket in Linux's abstract namespace, which needs no file, and the options that lead to it.
fn listen(options: &PgConnectOptions) -> io::Result<(UnixListener, PgConnectOptions)> {
    let folder = format!("\0crtbench-{:x}", getrandom::u64().map_err(io::Error::other)?);
    let listener = UnixListener::bind(format!("{folder}/.s.PGSQL.{}", options.get_port()))?;
    Ok((listener, options.clone().socket(folder)))
}

/// Any process can reach such a socket, and would gain this station's client certificate.
async fn accept(listener: UnixListener) -> io::Result<UnixStream> {
    loop {
        let (local, _) = listener.accept().await?;
        if local.peer_cred()?.pid() == Some(std::process::id().cast_signed()) {
            return Ok(local);
        }
    }
}

/// Ends as soon as either side does, since a database that has gone never closes its side.
async fn carry(mut local: UnixStream, remote: Box<dyn Stream>) -> io::Result<()> {
    let (mut from_local, mut to_local) = local.split();
    let (mut from_remote, mut to_remote) = tokio::io::split(remote);
    tokio::select! {
        biased;
        received = tokio::io::copy(&mut from_remote, &mut to_local) => received.map(drop),
        sent = tokio::io::copy(&mut from_local, &mut to_remote) => match sent {
            Ok(_) => to_remote.shutdown().await,
            Err(error) => Err(error),
        },
    }
}
