//! A scripted server on Linux's TCP, for what no real server can be made to do.

use std::io::Read;
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;

use crate::Namespace;

/// Gives each connection a thread, until it is dropped.
#[derive(Debug)]
pub struct Peer(TcpListener);

impl Peer {
    /// Listens on `port`. An error from `script` only ends its connection.
    pub fn start(
        namespace: &Namespace,
        port: u16,
        script: impl Fn(TcpStream) -> std::io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        let (listener, script) = (namespace.listen(port), Arc::new(script));
        let own = listener.try_clone().expect("there are descriptors");
        std::thread::spawn(move || {
            for stream in own.incoming().map_while(Result::ok) {
                let script = script.clone();
                std::thread::spawn(move || stream.set_nodelay(true).and_then(|()| script(stream)));
            }
        });
        Self(listener)
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        // This fails the `accept` that the thread waits in.
        let _ = rustix::net::shutdown(&self.0, rustix::net::Shutdown::Both);
    }
}

/// Reads an HTTP message up to the end of its head.
pub fn read_head(stream: &mut impl Read) -> std::io::Result<String> {
    let (mut head, mut byte) = (Vec::new(), [0]);
    while !head.ends_with(b"\r\n\r\n") {
        stream.read_exact(&mut byte)?;
        head.extend(byte);
    }
    Ok(String::from_utf8_lossy(&head).into())
}
