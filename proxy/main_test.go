package proxy_test

import (
	"os"
	"testing"

	"github.com/sealgate/sealgate/e2e/testkit"
)

// TestMain keeps the AWS SDK from the machine's own settings. Parallel tests cannot set them for themselves.
func TestMain(m *testing.M) {
	testkit.Check(os.Unsetenv("AWS_PROFILE"))
	testkit.Check(os.Unsetenv("AWS_CA_BUNDLE")) // which every start would parse
	for name, value := range map[string]string{
		"AWS_ACCESS_KEY_ID": "key", "AWS_SECRET_ACCESS_KEY": "secret", "AWS_EC2_METADATA_DISABLED": "true",
		"AWS_CONFIG_FILE": os.DevNull, "AWS_SHARED_CREDENTIALS_FILE": os.DevNull,
	} {
		testkit.Check(os.Setenv(name, value))
	}
	m.Run()
}
