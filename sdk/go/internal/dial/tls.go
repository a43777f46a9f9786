package dial

import (
	"crypto/tls"
	"crypto/x509"
	"net/url"
	"os"
	"slices"

	"flame/internal/config"
	"flame/internal/fault"
)

// tlsConfig reads the files now, to report a mistake, and for each connection, to notice a renewal.
func tlsConfig(files config.TLS, host string, role role) (*tls.Config, error) {
	if _, err := loadRoots(files); err != nil {
		return nil, err
	}
	if _, err := loadCertificate(files); err != nil {
		return nil, err
	}
	return &tls.Config{
		// The built-in check knows only host names. VerifyConnection replaces it.
		InsecureSkipVerify: true,
		VerifyConnection: func(state tls.ConnectionState) error {
			return verify(state.PeerCertificates, files, host, role)
		},
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
			return loadCertificate(files)
		},
	}, nil
}

// verify accepts a trusted certificate that names the host or, from the cluster's own authority, the role.
func verify(chain []*x509.Certificate, files config.TLS, host string, role role) error {
	roots, err := loadRoots(files)
	if err != nil {
		return err
	}
	options := x509.VerifyOptions{Roots: roots, Intermediates: x509.NewCertPool(), DNSName: host}
	for _, certificate := range chain[1:] {
		options.Intermediates.AddCert(certificate)
	}
	namesRole := slices.ContainsFunc(chain[0].URIs, func(uri *url.URL) bool { return uri.String() == role.uri })
	if roots != nil && namesRole {
		options.DNSName = ""
	}
	_, err = chain[0].Verify(options)
	return err
}

// loadRoots gives nil for the system's roots.
func loadRoots(files config.TLS) (*x509.CertPool, error) {
	if files.CAFile == "" {
		return nil, nil
	}
	content, err := os.ReadFile(files.CAFile)
	if err != nil {
		return nil, fault.Errorf(fault.InvalidConfig, "cannot read the authority's certificate: %v", err)
	}
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM(content) {
		return nil, fault.Errorf(fault.InvalidConfig, "%s holds no PEM certificate", files.CAFile)
	}
	return roots, nil
}

// loadCertificate gives an empty certificate if there is none to show.
func loadCertificate(files config.TLS) (*tls.Certificate, error) {
	if files.CertFile == "" && files.KeyFile == "" {
		return &tls.Certificate{}, nil
	}
	if files.CertFile == "" || files.KeyFile == "" {
		return nil, fault.New(fault.InvalidConfig, "a client certificate needs both FLAME_CERT_FILE and FLAME_KEY_FILE")
	}
	certificate, err := tls.LoadX509KeyPair(files.CertFile, files.KeyFile)
	if err != nil {
		return nil, fault.Errorf(fault.InvalidConfig, "cannot use %s with %s: %v", files.CertFile, files.KeyFile, err)
	}
	return &certificate, nil
}
