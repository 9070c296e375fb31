package notary

import (
	"errors"
	"fmt"
	"regexp"
	"slices"

	"github.com/notaryproject/notation-core-go/signature"
)

// AWS Signer's signatures name a plugin, whose checks are built in here. All of its customers' certificates
// have one subject and one root, so only the signing profile says who signed.
const (
	awsPlugin           = "com.amazonaws.signer.notation.plugin"
	awsProfileAttribute = "com.amazonaws.signer.signingProfileVersion"
	awsJobAttribute     = "com.amazonaws.signer.signingJob"
	awsAliasAttribute   = "com.amazonaws.signer.signingProfileAlias"
)

// signingProfile is a profile of AWS Signer, in one version or in any.
type signingProfile struct {
	arn     string // without the version
	region  string
	version string
}

var profileSyntax = regexp.MustCompile(`^(arn:aws[a-z-]*:signer:([a-z0-9-]+):\d{12}:/signing-profiles/\w+)(?:/(\w+))?$`)

func parseSigningProfile(text string) (signingProfile, error) {
	parts := profileSyntax.FindStringSubmatch(text)
	if parts == nil {
		return signingProfile{}, errors.New("it is not arn:aws:signer:REGION:ACCOUNT:/signing-profiles/NAME, with or without /VERSION")
	}
	return signingProfile{arn: parts[1], region: parts[2], version: parts[3]}, nil
}

func (p signingProfile) String() string {
	if p.version == "" {
		return p.arn
	}
	return p.arn + "/" + p.version
}

// covers reports whether p, as a trusted identity, names the version that signed.
func (p signingProfile) covers(signer signingProfile) bool {
	return p.arn == signer.arn && (p.version == "" || p.version == signer.version)
}

// awsJob is what AWS Signer says, in signed attributes, about who had it sign.
type awsJob struct {
	profile signingProfile
	arn     string
}

// readAWSJob returns nil for a signature that names no plugin. Any other plugin, and any critical
// attribute that is not understood, is an error: "Extended attributes".
func readAWSJob(attributes signature.SignedAttributes) (*awsJob, error) {
	plugin, named := attributeText(attributes, pluginAttribute)
	if named && plugin != awsPlugin {
		return nil, fmt.Errorf("it needs the verification plugin %.100q, and Sealgate runs no plugins", plugin)
	}
	understood := []string{pluginAttribute, pluginVersionAttribute, awsProfileAttribute, awsJobAttribute, awsAliasAttribute}
	for _, attribute := range attributes.ExtendedAttributes {
		name := fmt.Sprint(attribute.Key)
		isUnderstood := named && slices.Contains(understood, name)
		if attribute.Critical && !isUnderstood {
			return nil, fmt.Errorf("unknown critical attribute %.100q", name)
		}
	}
	if !named {
		return nil, nil
	}
	if attributes.SigningScheme != signature.SigningSchemeX509SigningAuthority {
		return nil, fmt.Errorf("it names AWS Signer's plugin, which does not sign with the scheme %.100q", attributes.SigningScheme)
	}
	version, _ := attributeText(attributes, awsProfileAttribute)
	profile, err := parseSigningProfile(version)
	if err != nil || profile.version == "" {
		return nil, fmt.Errorf("it names AWS Signer's plugin, and %.200q is not a version of a signing profile", version)
	}
	job, _ := attributeText(attributes, awsJobAttribute)
	if job == "" {
		return nil, errors.New("it names AWS Signer's plugin, and no signing job")
	}
	return &awsJob{profile: profile, arn: job}, nil
}

func attributeText(attributes signature.SignedAttributes, name string) (text string, found bool) {
	for _, attribute := range attributes.ExtendedAttributes {
		if attribute.Key == name {
			return fmt.Sprint(attribute.Value), true
		}
	}
	return "", false
}

// checkRootsOfProfiles makes sure that every root in signingAuthority is meant to be AWS's. Any certificate under one
// of those can name any profile.
func (v *verifier) checkRootsOfProfiles() error {
	othersAreUnderCA := len(v.SigningAuthority) == 1 && len(v.CA) > 0
	switch {
	case len(v.profiles) == 0:
	case len(v.SigningAuthority) == 0:
		return errors.New("a signing profile needs AWS Signer's root certificate in signingAuthority, not in ca")
	case len(v.identities) > 0 && !othersAreUnderCA:
		return errors.New("identities has a signing profile and a subject, and any root in signingAuthority could claim " +
			"the profile; use two signers, one with AWS Signer's root alone, and require any of them")
	}
	return nil
}

func (v *verifier) checkProfile(job *awsJob) error {
	switch {
	case slices.ContainsFunc(v.profiles, func(p signingProfile) bool { return p.covers(job.profile) }):
		return nil
	case len(v.profiles) == 0:
		return fmt.Errorf("signed by AWS Signer for %s; all its customers have one subject, so only a profile's ARN in identities admits it", job.profile)
	}
	return fmt.Errorf("signed by AWS Signer for %s, which is not a trusted identity", job.profile)
}
