//! A cluster's own certificate authority, and the certificates by which its nodes know each other.

use rcgen::{
    BasicConstraints, CertificateParams, DnType, Error, ExtendedKeyUsagePurpose, IsCa, Issuer,
    KeyPair, KeyUsagePurpose,
};

/// A certificate and its private key, in PEM.
pub struct Pem {
    pub cert: String,
    pub key: String,
}

pub struct Authority {
    issuer: Issuer<'static, KeyPair>,
    pub pem: Pem,
}

impl Authority {
    pub fn new(cluster: &str) -> Result<Self, Error> {
        let (params, key) = (Self::params(cluster), KeyPair::generate()?);
        let pem = Pem { cert: params.self_signed(&key)?.pem(), key: key.serialize_pem() };
        Ok(Self { issuer: Issuer::new(params, key), pem })
    }

    /// The one that [`Self::new`] made for this cluster.
    pub fn open(cluster: &str, cert: String, key: String) -> Result<Self, Error> {
        let issuer = Issuer::new(Self::params(cluster), KeyPair::from_pem(&key)?);
        Ok(Self { issuer, pem: Pem { cert, key } })
    }

    fn params(cluster: &str) -> CertificateParams {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, format!("pgchorus cluster {cluster}"));
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        params
    }

    /// A certificate that names the node, for accepting links and for dialling.
    pub fn issue(&self, node: &str) -> Result<Pem, Error> {
        let mut params = CertificateParams::new([node.to_owned()])?;
        params.distinguished_name.push(DnType::CommonName, node);
        params.use_authority_key_identifier_extension = true;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        let key = KeyPair::generate()?;
        Ok(Pem { cert: params.signed_by(&key, &self.issuer)?.pem(), key: key.serialize_pem() })
    }
}
