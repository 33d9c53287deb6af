//! Connections to the database.

use anyhow::{Context, Result, bail};
use rustls::pki_types::{CertificateDer, ServerName};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_postgres::{Client, NoTls};
use tokio_rustls::TlsConnector;

use super::catalog::run_own;
use super::wire::SSL_REQUEST;
use crate::config::{SslMode, Upstream};
use crate::tls::{self, Stream};

pub struct Connector {
    pub upstream: Upstream,
    tls: TlsConnector,
}

impl Connector {
    pub fn new(upstream: &Upstream) -> Result<Connector> {
        let tls = tls::connector(upstream.ssl_mode, upstream.root_certificate.as_deref(), &["postgresql"])?;
        Ok(Connector { upstream: upstream.clone(), tls })
    }

    /// A connection that is ready for a start-up message, and the server's certificate if it has TLS.
    pub async fn connect(&self) -> Result<(Stream, Option<CertificateDer<'static>>)> {
        self.negotiate().await.with_context(|| format!("cannot connect to the database at {}", self.upstream))
    }

    async fn negotiate(&self) -> Result<(Stream, Option<CertificateDer<'static>>)> {
        let Upstream { host, port, ssl_mode, .. } = &self.upstream;
        let mut socket = tls::dial(host, *port).await?;
        if *ssl_mode == SslMode::Disable {
            return Ok((Box::new(socket), None));
        }
        socket.write_all(&[8u32.to_be_bytes(), SSL_REQUEST.to_be_bytes()].concat()).await?;
        // One byte only: anything after it would not be protected by the handshake.
        match socket.read_u8().await? {
            b'S' => match self.tls.connect(ServerName::try_from(host.clone())?, socket).await {
                Ok(stream) => {
                    let certificate = stream.get_ref().1.peer_certificates().and_then(<[_]>::first).cloned();
                    Ok((Box::new(stream), certificate))
                }
                Err(_) if *ssl_mode == SslMode::Prefer => Ok((Box::new(tls::dial(host, *port).await?), None)),
                Err(error) => Err(error).context("TLS failed"),
            },
            b'N' if *ssl_mode == SslMode::Prefer => Ok((Box::new(socket), None)),
            b'N' => bail!("it does not offer TLS, which sslmode requires"),
            _ => bail!("it does not answer as PostgreSQL does"),
        }
    }

    /// A session of the proxy's own. No client's statement ever runs on it.
    pub async fn connect_own(&self, database: &str, lock_timeout: &str) -> Result<Client> {
        let mut config = tokio_postgres::Config::new();
        let user = self.upstream.user.as_deref().unwrap_or_default();
        config
            .user(user)
            .dbname(database)
            .application_name("cobra")
            .ssl_mode(tokio_postgres::config::SslMode::Disable);
        let password = self
            .upstream
            .password
            .as_ref()
            .map(|password| password.0.clone())
            .or(std::env::var("PGPASSWORD").ok());
        password.into_iter().for_each(|password| _ = config.password(password));
        self.upstream.options.iter().for_each(|options| _ = config.options(options));
        let login = async {
            anyhow::Ok(
                run_own(config.connect_raw(self.connect().await?.0, NoTls).await)
                    .with_context(|| format!("cannot log in as {user}"))?,
            )
        };
        let (client, connection) = tokio::time::timeout(std::time::Duration::from_secs(15), login)
            .await
            .context("the database does not answer")??;
        tokio::spawn(connection);
        let settings = format!(
            "SET search_path = pg_catalog; SET default_transaction_isolation = 'read committed'; SET jit = off; \
             SET default_transaction_read_only = off; SET statement_timeout = 0; SET lock_timeout = '{lock_timeout}'; \
             SET DateStyle = ISO; SET IntervalStyle = postgres; SET standard_conforming_strings = on"
        );
        run_own(client.batch_execute(&settings).await)?;
        Ok(client)
    }
}
