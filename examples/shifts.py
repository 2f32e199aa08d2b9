"""How many people should work each shift of a call centre's day, to answer 80% of calls in 20 seconds?"""

from pathlib import Path

import jaxq as jq

DATA = Path(__file__).parent / "data"

forecast = jq.read_counts(DATA / "forecast.csv")  # generated calls for each quarter of an hour
options = {"service_time": 240, "patience": 300, "period": 1800, "target_wait": 20, "percentile": 80, "shrinkage": 0.1}
flexible = jq.staff(forecast, **options)
rostered = jq.staff(forecast, shifts=DATA / "shifts.csv", **options)
print(rostered)
extra = rostered.total["scheduled_hours"] - flexible.total["scheduled_hours"]
print(f"\nThe shifts take {extra:.1f} more paid hours than staff who could come and go each half hour.")
rostered.plot("shifts.png")
print("Wrote shifts.png")
