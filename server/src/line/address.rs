//! The URL that the line lists for a station which listens on every address.

use std::net::{IpAddr, SocketAddr};

use sqlx::PgConnection;

/// `url`, with a real address in place of "any". `own_end` is this end of the connection.
pub(super) async fn to_list(
    connection: &mut PgConnection,
    url: &str,
    own_end: Option<SocketAddr>,
) -> sqlx::Result<String> {
    if !url.contains("//0.0.0.0:") && !url.contains("//[::]:") {
        return Ok(url.to_owned());
    }
    let query = sqlx::query_as("SELECT host(inet_client_addr()), inet_client_port()");
    let (ip, port): (Option<String>, Option<i32>) = query.fetch_one(connection).await?;
    let seen = || Some(SocketAddr::new(ip?.parse().ok()?, port?.try_into().ok()?));
    let host = match choose(own_end, seen()) {
        Some(IpAddr::V4(ip)) => ip.to_string(),
        Some(IpAddr::V6(ip)) => format!("[{ip}]"),
        None => "localhost".into(),
    };
    Ok(url.replacen("0.0.0.0", &host, 1).replacen("[::]", &host, 1))
}

/// The database's view is right through NAT, which mostly keeps the port. Through a pooler on
/// another computer, it sees that computer.
fn choose(own: Option<SocketAddr>, seen: Option<SocketAddr>) -> Option<IpAddr> {
    let is_pooled = |own: &SocketAddr| seen.is_none_or(|seen| seen.port() != own.port());
    own.filter(|own| is_pooled(own) && !own.ip().is_loopback()).or(seen).map(|end| end.ip())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_poolers_address_is_not_taken_for_the_stations() {
        for (way, own, seen, listed) in [
            ("NAT", "172.17.0.2:4000", "192.0.2.13:4000", "192.0.2.13"),
            ("a pooler elsewhere", "192.0.2.13:4000", "192.0.2.1:5000", "192.0.2.13"),
            ("a pooler beside the database", "192.0.2.13:4000", "", "192.0.2.13"),
            ("a pooler on the station", "127.0.0.1:4000", "192.0.2.13:5000", "192.0.2.13"),
        ] {
            assert_eq!(choose(own.parse().ok(), seen.parse().ok()), listed.parse().ok(), "{way}");
        }
    }
}
