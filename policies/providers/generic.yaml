# Any other API. The policy supplies the address, the routes and their prices.
credential: "Authorization: Bearer"
unit: credits
error:
  error: {code: "{reason}", message: "{message}", details: "{details}"}
