package signin

import (
	"context"
	"crypto/x509"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// identifyByCertificate finds the principal that has a client certificate's identity.
// What is known of the credential is returned even with an error, for the audit record.
func (s *Service) identifyByCertificate(ctx context.Context, certificate *x509.Certificate) (sts.SignIn, error) {
	credential := sts.SignIn{Method: sts.MethodCertificate, NotAfter: certificate.NotAfter}
	names := certificateNames(certificate)
	id, err := s.Registry.Identify(ctx, object.CertificateIssuer, names...)
	if err != nil {
		return credential, err
	}
	if id == "" {
		return credential, unauthenticated(
			"no principal has the identity %.200q of %q", names[0], object.CertificateIssuer)
	}
	credential.Principal = id
	// TLS checks the expiry only in the handshake, and a connection can outlast its certificate.
	if !s.Now().Before(certificate.NotAfter) {
		return credential, unauthenticated("the client certificate has expired")
	}
	return credential, nil
}

// certificateNames returns a certificate's DNS names and URIs or, if it has none, its common name.
func certificateNames(certificate *x509.Certificate) []string {
	names := slices.Clone(certificate.DNSNames)
	for _, uri := range certificate.URIs {
		names = append(names, uri.String())
	}
	if len(names) == 0 {
		return []string{certificate.Subject.CommonName}
	}
	return names
}
