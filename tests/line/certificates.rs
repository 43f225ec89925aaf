//! Certificates as OpenSSL makes them, on the database and on the station's own port.

use std::fs;
use std::process::Command;

use crtbench_client::Connector;

use super::*;
use crate::support::postgres::skip;

// The recipes of PostgreSQL's manual. Before OpenSSL 3.2, `x509 -req` makes version 1.
const SELF_SIGNED: &str = "openssl req -new -x509 -days 365 -nodes -text -out server.crt \
    -keyout server.key -subj /CN=localhost";
const ROOT: &str = "openssl req -new -nodes -text -out root.csr -keyout root.key -subj /CN=root
    printf 'basicConstraints=critical,CA:true\n' >ca.ext
    openssl x509 -req -in root.csr -text -days 3650 -extfile ca.ext -signkey root.key -out root.crt";
const FROM_ROOT: &str = "openssl req -new -nodes -text -out server.csr -keyout server.key -subj /CN=localhost
    openssl x509 -req -in server.csr -text -days 365 -CA root.crt -CAkey root.key -CAcreateserial -out server.crt";
const THROUGH_INTERMEDIATE: &str = "openssl req -new -nodes -out mid.csr -keyout mid.key -subj /CN=mid
    openssl x509 -req -in mid.csr -days 1825 -extfile ca.ext -CA root.crt -CAkey root.key -out mid.crt
    openssl req -new -nodes -out server.csr -keyout server.key -subj /CN=localhost
    openssl x509 -req -in server.csr -days 365 -CA mid.crt -CAkey mid.key -out server.crt
    cat mid.crt >>server.crt";
/// What today's clients want.
const ORDINARY: &str = "openssl req -x509 -nodes -keyout server.key -CA root.crt -CAkey root.key \
    -subj /CN=db -addext subjectAltName=DNS:localhost -addext basicConstraints=CA:FALSE -out server.crt";
/// An authority with the name of the real one.
const OTHER: &str = "openssl req -x509 -nodes -keyout other.key -subj /CN=root -out other.crt";
/// Makes `$CERTIFICATE` the only caller's.
const ENROL: &str = r#"hash=$(openssl x509 -in $CERTIFICATE -outform der | sha256sum | cut -c-64)
    echo "caller = [{ name = 'a', role = 'viewer', certificate_sha256 = '$hash' }]" >callers.toml"#;

fn shell(folder: &Folder, script: &str) {
    let output =
        Command::new("sh").args(["-ec", script]).current_dir(folder.path("")).output().unwrap();
    assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
}

/// A folder with two authorities in it.
fn workshop() -> Option<Folder> {
    if Command::new("openssl").arg("version").output().is_err() {
        skip("OpenSSL");
        return None;
    }
    let folder = Folder::new("", "");
    shell(&folder, &format!("{ROOT}\n{OTHER}"));
    Some(folder)
}

fn makes_version_1(files: &Folder) -> bool {
    let mut openssl = Command::new("openssl");
    printed(openssl.args(["x509", "-text", "-in"]).arg(files.path("server.crt")))
        .contains("Version: 1")
}

/// A database that takes the role `one` only over TLS.
struct Database {
    line: Postgres,
    files: Folder,
}

impl Database {
    async fn new() -> Option<Self> {
        let (files, line) = (workshop()?, Postgres::new().await?);
        line.query("CREATE ROLE one SUPERUSER LOGIN").await;
        line.write("pg_hba.conf", b"host all admin all trust\nhostssl all one all trust");
        Some(Self { line, files })
    }

    async fn serve(&mut self, recipe: &str, settings: &str) {
        shell(&self.files, recipe);
        for name in ["server.crt", "server.key", "root.crt"] {
            self.line.write(name, &fs::read(self.files.path(name)).unwrap());
        }
        self.line.write("postgresql.auto.conf", format!("ssl = on\n{settings}").as_bytes());
        self.line.kill();
        self.line.start().await;
    }

    fn station(&self, host: &str, parameters: &str, ca: &str) -> Folder {
        let url = format!(
            "postgres://one@{host}:{}/postgres?hostaddr=127.0.0.1{parameters}",
            self.line.port()
        );
        let folder = folder_at(&url, "one");
        if !ca.is_empty() {
            folder.edit_config("' }", &format!("', ca = '{}' }}", self.files.path(ca).display()));
        }
        folder
    }

    /// The system trusts `root.crt`.
    fn check_with(
        &self,
        host: &str,
        parameters: &str,
        ca: &str,
        variables: &[(&str, &str)],
    ) -> String {
        let station = self.station(host, parameters, ca);
        let mut command = Process::command(&station);
        command.current_dir(self.files.path("")).env("SSL_CERT_FILE", "root.crt");
        printed(command.envs(variables.iter().copied()).arg("--check"))
    }

    fn check(&self, parameters: &str, ca: &str) -> String {
        self.check_with("localhost", parameters, ca, &[])
    }
}

const READY: &str = "is ready";
const UNTRUSTED: &str = "is not from an authority in";

#[tokio::test]
async fn a_given_authority_is_the_only_one_that_is_trusted() {
    let Some(mut database) = Database::new().await else { return };
    assert_has(&database.check("", "root.crt"), "does not offer TLS");
    database.serve(ORDINARY, "").await;
    assert_has(&database.check("&sslmode=verify-full", ""), READY);
    assert_has(&database.check("", "root.crt"), READY);
    assert_has(&database.check("", "other.crt"), UNTRUSTED);
    assert_has(&database.check("&sslmode=disable&sslrootcert=root.crt", "other.crt"), UNTRUSTED);
    assert_has(&database.check("", "root.key"), "holds no certificate");
    for mode in ["prefer", "require", "verify-ca", "verify-full"] {
        let with = |host, ca| {
            database.check_with(host, &format!("&sslmode={mode}&sslrootcert={ca}"), "", &[])
        };
        assert_has(&with("localhost", "other.crt"), UNTRUSTED);
        assert_has(&with("localhost", "root.crt"), READY);
        let expected = if mode == "verify-full" { "is not for 127.0.0.1" } else { READY };
        assert_has(&with("127.0.0.1", "root.crt"), expected);
    }
    for value in ["other.crt", &fs::read_to_string(database.files.path("other.crt")).unwrap()] {
        let variables = [("PGSSLMODE", "require"), ("PGSSLROOTCERT", value)];
        assert_has(&database.check_with("localhost", "", "", &variables), UNTRUSTED);
    }
}

#[tokio::test]
async fn a_replaced_ca_file_needs_no_restart() {
    let Some(mut database) = Database::new().await else { return };
    database.serve(&format!("{ORDINARY}\ncp other.crt ca.pem"), "").await;
    let rig = Rig::on(database.station("localhost", "", "ca.pem")).await;
    until_problem(&rig, LineState::Away, UNTRUSTED).await;
    shell(&database.files, "cp root.crt ca.pem");
    roles::work(&rig, 10).await;
    shell(&database.files, "cp other.crt ca.pem");
    assert_has(&refused(rig.stations().await, ErrorReason::LineUnavailable), UNTRUSTED);
}

#[tokio::test]
async fn the_manuals_certificates_are_accepted_and_still_checked() {
    let Some(mut database) = Database::new().await else { return };
    for (recipe, ca) in
        [(SELF_SIGNED, "server.crt"), (FROM_ROOT, "root.crt"), (THROUGH_INTERMEDIATE, "mid.crt")]
    {
        for version in ["TLSv1.2", "TLSv1.3"] {
            database.serve(recipe, &format!("ssl_max_protocol_version = '{version}'")).await;
            assert_has(&database.check("", ""), READY);
            assert_has(&database.check("", ca), READY);
        }
        assert_has(&database.check("", "other.crt"), "its certificate is");
        assert_has(&database.check("&sslmode=verify-full", ""), "its certificate is");
        assert_has(&database.check_with("127.0.0.1", "", ca, &[]), "is not for 127.0.0.1");
    }
}

#[tokio::test]
async fn a_certificate_that_is_refused_comes_with_a_command_that_makes_a_good_one() {
    let Some(mut database) = Database::new().await else { return };
    let expired = FROM_ROOT.replace("-days 365", "-days -1");
    // The subject counts only where no other name is given.
    let misnamed = ORDINARY.replace("DNS:localhost", "DNS:other").replace("CN=db", "CN=localhost");
    for (recipe, cause) in [
        (SELF_SIGNED, "an authority's own"),
        (&expired, "has expired"),
        (&misnamed, "is not for localhost"),
        (THROUGH_INTERMEDIATE, "version 1"),
    ] {
        database.serve(recipe, "").await;
        if cause == "version 1" && !makes_version_1(&database.files) {
            continue;
        }
        let finding = database.check("", "root.crt");
        assert_has(&finding, cause);
        database.serve(remedy(&finding, "openssl"), "").await;
        assert_has(&database.check("", "root.crt"), READY);
    }
}

#[tokio::test]
async fn a_subject_does_not_get_round_an_authoritys_limits_on_names() {
    let Some(mut database) = Database::new().await else { return };
    let limited = ROOT.replace("CA:true", "CA:true\nnameConstraints=permitted;DNS:example");
    let version_3 =
        format!("echo basicConstraints=CA:false >leaf.ext\n{FROM_ROOT} -extfile leaf.ext");
    database.serve(&version_3, "").await;
    assert_has(&database.check("", "root.crt"), READY);
    for recipe in [FROM_ROOT, &version_3] {
        database.serve(&format!("{limited}\n{recipe}"), "").await;
        assert_has(&database.check("", "root.crt"), "its certificate is");
    }
}

#[tokio::test]
async fn a_station_logs_in_with_a_certificate_made_the_manuals_way() {
    let Some(mut database) = Database::new().await else { return };
    database.line.write("pg_hba.conf", b"host all admin all trust\nhostssl all one all cert");
    database.serve(ORDINARY, "ssl_ca_file = 'root.crt'").await;
    let own = FROM_ROOT.replace("server.", "one.").replace("localhost", "one");
    let with = |key| database.check(&format!("&sslcert=one.crt&sslkey={key}"), "root.crt");
    shell(&database.files, &own);
    assert_has(&with("one.key"), READY);
    assert_has(&with("root.crt"), "holds no private key");
    shell(&database.files, &own.replace("root.", "other."));
    assert_has(&with("one.key"), "`ssl_ca_file`");
}

#[tokio::test]
async fn each_such_certificate_on_the_stations_port_comes_with_a_command_too() {
    let Some(folder) = workshop() else { return };
    let tls = "tls = { certificate = 'server.pem', key = 'server.key' }";
    folder.edit_config("poll_ms", &format!("{tls}\npoll_ms"));
    let read = |folder: &Folder, name| fs::read(folder.path(name)).unwrap();
    let serve = async |folder: &Folder| {
        let server = crtbench_server::Server::start(&folder.config()).await.unwrap();
        let connector = Connector::new(format!("localhost:{}", server.address().port()));
        (server, connector)
    };
    let unnamed = format!("{SELF_SIGNED} -addext basicConstraints=CA:FALSE");
    for (recipe, cause) in [(SELF_SIGNED, "CA's certificate"), (&unnamed, "names no host")] {
        shell(&folder, &recipe.replace("server.crt", "server.pem"));
        assert_has(&check(&folder), "the crtbench command will refuse it");
        let (server, connector) = serve(&folder).await;
        let refusal = connector.ca_certificate(read(&folder, "server.pem")).connect().await;
        let refusal = refusal.err().unwrap().to_string();
        assert_has(&refusal, cause);
        server.shut_down().await;

        shell(&folder, &remedy(&refusal, "openssl").replace("HOST", "localhost"));
        let (server, connector) = serve(&folder).await;
        connector.ca_certificate(read(&folder, "server.pem")).connect().await.unwrap();
        server.shut_down().await;
    }

    shell(
        &folder,
        &format!(
            "{FROM_ROOT}\ncp server.crt server.pem\ncp server.key client.key\ncp root.crt ca.pem\ncp root.key ca.key"
        ),
    );
    if makes_version_1(&folder) {
        let finding = check(&folder);
        assert_has(&finding, "not of X.509 version 3");
        shell(&folder, &remedy(&finding, "openssl").replace("HOST", "localhost"));
        let connect_with = async |certificate| {
            shell(&folder, &format!("CERTIFICATE={certificate}\n{ENROL}"));
            let (server, connector) = serve(&folder).await;
            let connector = connector.ca_certificate(read(&folder, "server.pem"));
            let (certificate, key) = (read(&folder, certificate), read(&folder, "client.key"));
            let result = connector.identity(certificate, key).connect().await.map(drop);
            server.shut_down().await;
            result
        };
        folder
            .edit_config(".key' }", ".key', client_ca = 'ca.pem' }\ncredentials = 'callers.toml'");
        let refusal = connect_with("server.crt").await.unwrap_err().to_string();
        assert_has(&refusal, "the client certificate is not of X.509 version 3");
        shell(&folder, remedy(&refusal, "openssl"));
        connect_with("client.pem").await.unwrap();
    }

    shell(&folder, "openssl pkey -in client.key -aes128 -passout pass:secret -out server.key");
    shell(&folder, "openssl req -x509 -key client.key -subj /CN=localhost -out server.pem");
    assert_has(&check(&folder), "it has a passphrase");
}
