//! How connections end.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Closing {
    /// In order, with a FIN from each end.
    #[default]
    Fin,
    /// With a reset, which leaves no TIME-WAIT.
    Rst,
}
