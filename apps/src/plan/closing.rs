//! How connections end.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Closing {
    /// In order, with a FIN from each end.
    Fin,
    /// With a reset, which leaves no TIME-WAIT.
    Rst,
}
