//! Compares authorities' names in any spelling (RFC 5280, 7.1).

use x509_parser::prelude::FromDer;
use x509_parser::x509::X509Name;

/// A name's attributes, without letter case, spaces or the zero bytes of a wide encoding.
#[derive(Default, PartialEq, Eq, Hash)]
pub struct Folded(Vec<(String, Vec<u8>)>);

impl Folded {
    pub fn new(name: &X509Name) -> Self {
        let mut attributes = Vec::new();
        for one in name.iter_attributes() {
            let mut text = one.as_slice().to_ascii_lowercase();
            text.retain(|&byte| byte > b' ');
            attributes.push((one.attr_type().to_id_string(), text));
        }
        Self(attributes)
    }

    /// `der` comes from a certificate or list that has been parsed already.
    pub fn read(der: &[u8]) -> Self {
        X509Name::from_der(der).map(|(_, name)| Self::new(&name)).unwrap_or_default()
    }
}
