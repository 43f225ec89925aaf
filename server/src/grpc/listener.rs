//! Accepts connections, up to the limit, and drops those that fall silent.

use std::convert::Infallible;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::{Stream, stream};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, Sleep, sleep};
use tonic::transport::server::{Connected, TcpConnectInfo};

use crate::limits;

/// A live connection carries a ping or a heartbeat well within this. It catches those that never
/// begin to speak, and so are never pinged.
const SILENCE: Duration = limits::KEEPALIVE.saturating_mul(3);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

/// A connection with its place among those allowed.
pub(super) struct Connection {
    stream: TcpStream,
    last_used: Instant,
    alarm: Pin<Box<Sleep>>,
    _slot: OwnedSemaphorePermit,
}

/// A socket that listens until it is dropped.
pub(crate) struct Listener(pub TcpListener);

impl Drop for Listener {
    /// Closing is not enough: a child that any thread is starting shares the socket until its
    /// exec, and would keep the address from the next server.
    fn drop(&mut self) {
        let _ = rustix::net::shutdown(&self.0, rustix::net::Shutdown::Read);
    }
}

pub(super) fn connections(
    listener: Listener,
) -> impl Stream<Item = Result<Connection, Infallible>> {
    let slots = Arc::new(Semaphore::new(limits::CONNECTIONS));
    stream::unfold((listener, slots), |(listener, slots)| async {
        let connection = accept(&listener.0, &slots).await;
        Some((Ok(connection), (listener, slots)))
    })
}

async fn accept(listener: &TcpListener, slots: &Arc<Semaphore>) -> Connection {
    loop {
        match listener.accept().await {
            Ok((stream, peer)) => {
                let Ok(slot) = slots.clone().try_acquire_owned() else {
                    tracing::debug!(%peer, "there are too many connections");
                    continue;
                };
                // It fails only if the peer has gone, which the first read will show.
                let _ = stream.set_nodelay(true);
                return Connection {
                    stream,
                    last_used: Instant::now(),
                    alarm: Box::pin(sleep(SILENCE)),
                    _slot: slot,
                };
            }
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                sleep(ACCEPT_RETRY).await;
            }
        }
    }
}

impl Connected for Connection {
    type ConnectInfo = TcpConnectInfo;

    fn connect_info(&self) -> TcpConnectInfo {
        self.stream.connect_info()
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if let Poll::Ready(result) = Pin::new(&mut self.stream).poll_read(context, buffer) {
            self.last_used = Instant::now();
            return Poll::Ready(result);
        }
        loop {
            ready!(self.alarm.as_mut().poll(context));
            let due = self.last_used + SILENCE;
            if due <= Instant::now() {
                return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
            }
            self.alarm.as_mut().reset(due);
        }
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = ready!(Pin::new(&mut self.stream).poll_write_vectored(context, parts));
        // A browser that follows a stream over HTTP/1.1 says nothing.
        self.last_used = Instant::now();
        Poll::Ready(written)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use std::os::fd::AsFd;

    use std::future::poll_fn;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_silent_connection_is_dropped_and_gives_up_its_place() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let _client = std::net::TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let slots = Arc::new(Semaphore::new(1));
        let mut connection = accept(&listener, &slots).await;
        assert_eq!(slots.available_permits(), 0);

        let began = Instant::now();
        let read = poll_fn(|context| {
            Pin::new(&mut connection).poll_read(context, &mut ReadBuf::new(&mut [0]))
        });
        assert_eq!(read.await.unwrap_err().kind(), io::ErrorKind::TimedOut);
        assert_eq!(began.elapsed().as_secs(), 30);
        drop(connection);
        assert_eq!(slots.available_permits(), 1);
    }

    #[tokio::test]
    async fn a_copy_that_a_child_inherited_does_not_keep_the_address() {
        let listener = Listener(TcpListener::bind("127.0.0.1:0").await.unwrap());
        let address = listener.0.local_addr().unwrap();
        let _inherited = listener.0.as_fd().try_clone_to_owned().unwrap();
        assert!(TcpListener::bind(address).await.is_err());
        drop(listener);
        TcpListener::bind(address).await.unwrap();
    }
}
