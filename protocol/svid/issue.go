package svid

import (
	"encoding/asn1"
	"errors"
	"math/big"
	"strconv"
	"strings"
	"time"

	"golang.org/x/crypto/cryptobyte"
	tag "golang.org/x/crypto/cryptobyte/asn1"

	"github.com/agentroot/agentroot/internal/timing"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/peac"
)

// This file writes a certificate as RFC 5280, section 4.1, lays it out. A test holds it to the very bytes
// of crypto/x509, whose reflection takes as long as the signature.

type builder = cryptobyte.Builder

var (
	oidECDSAWithSHA256  = asn1.ObjectIdentifier{1, 2, 840, 10045, 4, 3, 2}
	oidKeyUsage         = asn1.ObjectIdentifier{2, 5, 29, 15}
	oidAltName          = asn1.ObjectIdentifier{2, 5, 29, 17}
	oidBasicConstraints = asn1.ObjectIdentifier{2, 5, 29, 19}
	oidCRLPoints        = asn1.ObjectIdentifier{2, 5, 29, 31}
	oidAuthorityKey     = asn1.ObjectIdentifier{2, 5, 29, 35}
	oidExtendedUsage    = asn1.ObjectIdentifier{2, 5, 29, 37}
	oidServerAuth       = asn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 3, 1}
	oidClientAuth       = asn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 3, 2}

	firstField = tag.Tag(0).ContextSpecific().Constructed()
	uriName    = tag.Tag(6).ContextSpecific()
)

// Issue returns an X.509-SVID in DER. key is the CA's, and crlURL is where its CRL is served.
func (ca *CA) Issue(id *Identity, crlURL string, key aip.Signer) ([]byte, error) {
	serial := id.Serial
	if serial == nil {
		serial = NewSerial()
	}
	if serial.Sign() <= 0 || serial.BitLen() >= 20*8 { // section 4.1.2.2
		return nil, errors.New("a certificate's serial must be positive, and fit 20 bytes: take it from NewSerial")
	}
	signed, err := ca.toBeSigned(id, serial, crlURL)
	if err != nil {
		return nil, err
	}
	signature, err := key.Sign(signed)
	if err != nil {
		return nil, err
	}
	if !ca.Key.Verify(signed, signature) {
		return nil, errors.New("the signature on a certificate does not verify with its CA's key")
	}
	var b builder
	b.AddASN1(tag.SEQUENCE, func(b *builder) {
		b.AddBytes(signed)
		addAlgorithm(b)
		b.AddASN1BitString(signatureInDER(signature))
	})
	return b.Bytes()
}

func (ca *CA) toBeSigned(id *Identity, serial *big.Int, crlURL string) ([]byte, error) {
	b := cryptobyte.NewBuilder(make([]byte, 0, 1024))
	b.AddASN1(tag.SEQUENCE, func(b *builder) {
		b.AddASN1(firstField, func(b *builder) { b.AddASN1Int64(2) }) // which means version 3
		b.AddASN1BigInt(serial)
		addAlgorithm(b)
		b.AddBytes(ca.Certificate.RawSubject)
		b.AddASN1(tag.SEQUENCE, func(b *builder) {
			addTime(b, id.IssuedAt.Add(-timing.Skew))
			addTime(b, id.ExpiresAt)
		})
		b.AddASN1(tag.SEQUENCE, func(b *builder) {
			if id.Workload != "" {
				addNamePart(b, oidWorkload, id.Workload)
			}
			addNamePart(b, oidAgentID, id.AgentID)
		})
		b.AddBytes(id.Key.DER())
		nest(b, func(b *builder) { ca.addExtensions(b, id, crlURL) }, tag.Tag(3).ContextSpecific().Constructed(), tag.SEQUENCE)
	})
	return b.Bytes()
}

func (ca *CA) addExtensions(b *builder, id *Identity, crlURL string) {
	extension := func(oid asn1.ObjectIdentifier, critical bool, value func(*builder), within ...tag.Tag) {
		b.AddASN1(tag.SEQUENCE, func(b *builder) {
			b.AddASN1ObjectIdentifier(oid)
			if critical {
				b.AddASN1Boolean(true)
			}
			b.AddASN1(tag.OCTET_STRING, func(b *builder) { nest(b, value, within...) })
		})
	}
	const digitalSignature = "\x07\x80" // the first bit, and seven that are unused
	extension(oidKeyUsage, true, raw(digitalSignature), tag.BIT_STRING)
	extension(oidExtendedUsage, false, func(b *builder) {
		b.AddASN1ObjectIdentifier(oidServerAuth)
		b.AddASN1ObjectIdentifier(oidClientAuth)
	}, tag.SEQUENCE)
	extension(oidBasicConstraints, true, raw(""), tag.SEQUENCE) // empty: it is no CA
	extension(oidAuthorityKey, false, raw(string(ca.Certificate.SubjectKeyId)), tag.SEQUENCE, tag.Tag(0).ContextSpecific())
	extension(oidAltName, false, raw(peac.SPIFFEID(ca.TrustDomain, id.AgentID)), tag.SEQUENCE, uriName)
	extension(oidCRLPoints, false, raw(crlURL), tag.SEQUENCE, tag.SEQUENCE, firstField, firstField, uriName)
	extension(oidAttributes, false, func(b *builder) {
		b.AddASN1ObjectIdentifier(oidRevision)
		nest(b, raw(strconv.FormatInt(id.AIDRevision, 10)), tag.SET, tag.PrintableString)
	}, tag.SEQUENCE, tag.SEQUENCE)
}

// nest adds value inside the tags, the outermost first.
func nest(b *builder, value func(*builder), tags ...tag.Tag) {
	if len(tags) == 0 {
		value(b)
		return
	}
	b.AddASN1(tags[0], func(b *builder) { nest(b, value, tags[1:]...) })
}

func raw(text string) func(*builder) { return func(b *builder) { b.AddBytes([]byte(text)) } }

func addAlgorithm(b *builder) {
	b.AddASN1(tag.SEQUENCE, func(b *builder) { b.AddASN1ObjectIdentifier(oidECDSAWithSHA256) })
}

func addTime(b *builder, t time.Time) {
	if t = t.UTC(); t.Year() < 2050 {
		b.AddASN1UTCTime(t)
	} else {
		b.AddASN1GeneralizedTime(t)
	}
}

// printable has what a PrintableString may hold.
const printable = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789 '()+,-./:=?"

func addNamePart(b *builder, oid asn1.ObjectIdentifier, text string) {
	kind := tag.UTF8String
	if strings.Trim(text, printable) == "" {
		kind = tag.PrintableString
	}
	nest(b, func(b *builder) {
		b.AddASN1ObjectIdentifier(oid)
		b.AddASN1(kind, raw(text))
	}, tag.SET, tag.SEQUENCE)
}

// signatureInDER turns a Signer's two numbers, side by side, into the form that X.509 takes.
func signatureInDER(signature []byte) []byte {
	half := len(signature) / 2
	var b builder
	b.AddASN1(tag.SEQUENCE, func(b *builder) {
		b.AddASN1BigInt(new(big.Int).SetBytes(signature[:half]))
		b.AddASN1BigInt(new(big.Int).SetBytes(signature[half:]))
	})
	return b.BytesOrPanic() // nothing here can fail
}
