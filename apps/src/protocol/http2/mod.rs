//! HTTP/2 (RFC 9113) and HPACK (RFC 7541), on a stream that may be split at any byte.

mod client;
mod decode;
mod encode;
mod fields;
mod frame;
mod huffman;
mod link;
mod request;
mod table;
mod writer;

pub use client::Client;
pub use decode::Decoder;
pub use encode::response_head;
pub use fields::{Head, Method};
pub use frame::{Code, MAX_PAYLOAD, PREFACE};
pub use link::{Control, Flow, Frame, Link, OWN_WINDOW};
pub use writer::{Body, Writer};
